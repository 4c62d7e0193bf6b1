"""Example problems. They ship in the package, for the dashboard to offer."""
