"""From camera frames to a measurement: the spot, the crop, the noise and the pixels to trust."""
