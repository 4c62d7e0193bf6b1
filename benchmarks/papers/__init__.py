"""The experiments of the three papers on smooth optimisation."""
