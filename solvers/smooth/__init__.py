"""Local minimisation of smooth objectives under bounds."""
