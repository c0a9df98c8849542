"""What is observed of a population's stars. Each `parts.part.Term` is one file."""
