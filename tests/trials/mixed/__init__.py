"""The mixed-fault trial: many faults at once, questions throughout, and an oracle for each answer.

    plan         what a seed draws
    world        the overlay, and what befalls it
    faults       the kinds of fault
    delays       late datagrams and slow peers
    asking       the kinds of question
    services     the faults that concern services
    motion       moves and watches
    recovery     the repair after the last fault
    trial        one seed, from start to end
    replacement  steady churn, under the same oracle

A new mechanism joins by adding to `faults.FAULTS` and `asking.KINDS`.

A seed replays exactly, so nothing here may iterate over a set of objects or of strings.
"""
