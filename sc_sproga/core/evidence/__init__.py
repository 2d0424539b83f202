"""What is said of any clusters, ours or another tool's.

`verdicts` says whether two are distinct, and `covariates` what explains a split. `confidence`
scores each cell, and `stability` each cluster. `artefacts` and `doublets` give the reasons for
doubt, and `abundance` tests whether a cluster's share differs between conditions.
"""
