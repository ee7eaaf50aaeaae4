"""The Lotka-Volterra equations: predators and prey without space or chance."""
