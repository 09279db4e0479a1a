from srop_core.optics.wrapping import unwrapped

__all__ = ["unwrapped"]
