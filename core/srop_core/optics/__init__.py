"""Conventions, units, pupils, Zernike terms and propagation."""
