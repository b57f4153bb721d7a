"""The stages that turn the text of a scenario file into a validated `Scenario`."""
