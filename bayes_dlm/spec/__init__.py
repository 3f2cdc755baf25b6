"""What a model is made of, and how that becomes the kernel's arrays."""
