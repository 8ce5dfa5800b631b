"""The link layer. The paper assumes that no message is lost and that no peer fails, and UDP gives
neither. These modules retransmit, detect failures, and route round what has failed.
"""
