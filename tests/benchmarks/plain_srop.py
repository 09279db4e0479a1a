"""Algorithm 1 as the paper prints it, in plain numpy: the reference for results and for speed."""

import numpy as np


def iterates(image, aperture, diversity_rad, sparsity, start_rad=0.0):
    """Φ₁, Φ₂, ... without end. `image` has the axis in its middle; the pupil arrays are padded to its size here."""
    size = len(aperture)
    chi, known, phi = np.zeros((3, *image.shape))
    chi[:size, :size], known[:size, :size], phi[:size, :size] = aperture, diversity_rad, start_rad
    root_b = np.fft.ifftshift(np.sqrt(np.maximum(image, 0), dtype=float))
    while True:
        big_x = np.fft.fft2(chi * np.exp(1j * (phi + known)))
        big_y = root_b * big_x / (np.abs(big_x) + 1e-200)
        y = np.fft.ifft2(big_y) * np.exp(-1j * known)
        phi = np.where(chi > 0, np.angle(y), 0)
        smallest = np.argsort(np.abs(phi).ravel())[: phi.size - sparsity]
        np.put(phi, smallest, 0)
        yield phi[:size, :size]
