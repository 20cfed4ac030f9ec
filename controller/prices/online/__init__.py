"""Online price sources, and their cache."""
