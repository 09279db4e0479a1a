"""One file a family of image formats. Each offers `read(path, choice, resources) -> Cube`."""
