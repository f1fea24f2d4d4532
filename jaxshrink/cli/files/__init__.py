"""What `jaxshrink denoise` and `jaxshrink estimate` do with each file."""
