"""The compiled loops that serve every model.

The likelihood calls a model's parts by address, and knows only the field's share and the groups'
abundances. The sampler's coordinates know the location, scale and shape of a group, its velocity,
and the field's parameters.
"""
