"""The one test that a point must pass for `success`: measuring that nothing better is near."""
