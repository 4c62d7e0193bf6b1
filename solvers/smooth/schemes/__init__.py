"""The block schemes of Liu and Tseng, and of Al-Baali and Triki, that work in rounds."""
