"""The mixed-fault trial: many faults at once, questions throughout, and an oracle for each answer.

    plan        what a seed draws                 truth       each peer's life, as it really was
    world       the overlay, and what befalls it  question    what is asked, and its geometry
    faults      the kinds of fault                oracle      the judge of answers and deliveries
    asking      the kinds of question             rifts       the oracle's one excuse
    recovery    the repair after the last fault   graph       who could find whom
    trial       one seed, from start to end       report      what it found
    replacement steady churn, under the same oracle

A new mechanism joins by adding to `faults.FAULTS` and `asking.KINDS`.

A seed replays exactly, so nothing here may iterate over a set of objects or of strings.
"""
