"""How the expectations in Definition 2 are sampled, which the paper leaves open.

points, designs       where the model is run, and the moments that every design reports
tables, pick_freeze   the designs for any kernel, and for those that are covariances
screening             Section 3.3.1: the design for the upper bounds alone
intervals             from the designs' moments to confidence intervals
stages                sequential sampling, where the intervals are widest, until `tol` is met
"""
