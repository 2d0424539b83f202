"""Every constant that decides the leaves of a tree and its cuts, with its meaning and its origin.

"Tuned" means that it was fitted to the labelled sets of `docs/performance.md` and to simulated
shapes. "Chosen" means that it follows from the reason that is given.
Stored results must keep their cuts, so nothing under "Dividing" or "Subsets" may change, and
nothing under "Small groups" without a new field in the stored tree.
"""

# Leaves

SMALL_STUDY, MIN_SIZE_IF_SMALL, MIN_SIZE = 1000, 5, 10
"""A leaf has so many cells, in a study below that size and in any other. Chosen: a group that is
much smaller than a neighbourhood cannot keep its edges to itself."""
SHORTEST_CHAIN = 3
"""Loose sides are crumbs where so many hang off the tree one after another. Tuned."""

# Small groups

CRUMB_SHARE = 0.08
"""A side with under this share of its sibling's volume may be a crumb. Tuned."""
MINOR_SHARE = 0.2
"""With under a fifth of the cells, a group must show that it is real: a side in `tl.split`, and a
rare leaf in its cluster. Modularity has weighed the larger ones. Chosen."""
LOOSE_CONDUCTANCE = 0.1
"""A small side is loose if it sends this share of its volume to others. Tuned."""
MOST_RARE_CELLS, MOST_RARE_CONDUCTANCE = 45, 0.22
"""A group of up to three neighbourhoods has too much border for its size to have contrast. It is
rare if it still keeps most of its edges to itself. Tuned."""
RARE_SEPARATION = 5.5
"""A rare group stands alone from so many standard deviations on. That is more than others need,
since it is the best of many small clumps. Tuned."""
RARE_VARIANCE_SHARE = 0.5
"""The spread of a rare group counts by this share, if that exceeds its neighbour's. Tuned."""

# The automatic cut

LEAST_SHARE_OF_STUDY = 0.2
"""A group is judged as if it made up at least this share of the study. Tuned: with less, types
merge in a large study, and with more, donors and doublets become clusters in a small one."""
LEAST_CONTRAST = 116.0
"""The contrast from which on two groups can be distinct. Tuned."""
POWER_OF_SMALLER, POWER_OF_LARGER = 0.9, 0.6
"""Of the two volumes in the contrast. With both at 1 it would be separation² times modularity's
expected weight over the true one. Lower powers spare small groups. Tuned."""
PLAIN_SEPARATION = 5.0
"""Groups so many standard deviations apart have a dip, however few cells show it. Tuned."""
LEAST_DIP, LEAST_DIP_IF_NARROW, NARROW_CONDUCTANCE = 1.3, 3.0, 0.03
"""Nearer groups need a dip in the density of so many standard errors. Long, thin shapes have narrow
borders and chance dips everywhere, so a border of low conductance needs more. Tuned."""
LEAST_DIP_IN_LINEAGE = 2.0
"""In place of `LEAST_DIP`, on a lineage's own PCs. They are fitted to the very cells that they are
to divide, and many lineages are tried, so chance dips are commoner. Tuned."""
MOST_CELLS_FOR_ERRORS = 300
"""Standard errors are those of so many cells, or any ripple would count in large data. Chosen."""
DENSITY_STEPS, SMOOTHING_STEPS = 20, 2.5
"""The density is counted at so many steps between two means, and smoothed by a Gaussian of this
width, which is an eighth of the way. Chosen."""
LEAST_RIDGE, RIDGE_PER_DIMENSION = 0.05, 0.75
"""Fisher's direction gets a ridge of the mean variance times the first, plus the second for each
dimension over the cells, so that few cells cannot fit it to their noise. Tuned."""
MOST_CELLS_FOR_SHAPE = 3000
"""A mean and a covariance come from an even sample of so many cells. Chosen, for speed."""
HIGHEST_SEPARATION = 20.0
"""Single cells have no spread, and would be infinitely far apart. Chosen."""
LEAST_TOUCH = 0.01
"""Two clusters are shown as touching if the smaller sends this share of its volume to the other.
Chosen: types that lie apart have a few stray edges, and stretches of a trajectory have more."""

# The taxonomy

POWER_OF_SIZE = 0.25
"""A population counts by this power of its size, in the centre and in the average distances. So
neither the commonest type nor many rare ones set the point of view. Tuned."""
FAINT_CONTACT = 1 / 300
"""From about this share of their volume on, the edges between two groups bring them closer in the
taxonomy. Fewer are stray edges. Tuned."""
THIN_DIMENSIONS, POWER_IF_THIN = 2.5, 0.1
"""Populations that vary in fewer effective dimensions (the participation ratio) are curves or
sheets, and their distances are raised to this power. Chosen: half moons have 1.5, cells 4 to 40."""
MOST_RARE_SHARE = 0.05
"""In a small study, a population with this share of the cells may take a main branch, even if it
has fewer than `MOST_RARE_CELLS`. Chosen."""

# Dividing

DIFFUSION_STEPS = 30
"""The steps that approximate the Fiedler vector of a cluster without a proper split. Chosen."""

# Subsets

REMNANT_SHARE = 0.25
"""A leaf that keeps less than this share of its cells was meant to go. Chosen."""
