"""The errors that stars share across the sky, which all the groups of a list see."""
