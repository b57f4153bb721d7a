"""The parts that figures share: style, panels, ticks, labels, bars and heat maps."""
