from hypothesis import HealthCheck, settings

# Seeded and untimed, so that a slow machine gives the same verdict.
settings.register_profile(
    "truesoc",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("truesoc")
