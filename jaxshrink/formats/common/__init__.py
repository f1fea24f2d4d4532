"""What the formats share: the picture that they read and write, its values, and EXIF."""
