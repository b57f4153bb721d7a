"""Result folders: writing them safely, reading them back, and resuming them."""
