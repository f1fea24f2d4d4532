"""The catalogue of named methods, and their parameter files."""

from jaxshrink.pretrained._catalogue import FOLDER, Method, for_data, load, methods

__all__ = ["FOLDER", "Method", "for_data", "load", "methods"]
