"""Phase objects, and the frames that a camera would record of them."""
