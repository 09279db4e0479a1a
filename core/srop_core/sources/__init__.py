"""Where live frames come from: a folder, a simulated bench or a camera."""
