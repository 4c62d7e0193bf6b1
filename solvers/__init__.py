"""The mathematics, with no Ray and no HTTP. Internal."""
