"""Problem formats, the formula language and the kernel compiler. Internal."""
