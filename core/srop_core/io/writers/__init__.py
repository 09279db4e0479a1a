"""One file a family of export formats."""
