"""The rows of a table as points in space, and the models that are fitted on those points."""
