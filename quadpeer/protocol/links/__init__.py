"""What the paper assumes and UDP does not give: channels that lose nothing, and peers that stay."""
