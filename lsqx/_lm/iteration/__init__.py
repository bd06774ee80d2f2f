"""One Levenberg–Marquardt iteration: the controller, and the small pieces that it calls."""
