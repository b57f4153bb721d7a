"""The parts that figures share: style, panels, ticks, labels and bars."""
