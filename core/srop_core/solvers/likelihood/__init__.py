"""The forward model and the maximum-likelihood machinery that `zernike` and `auto` share."""
