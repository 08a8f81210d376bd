"""The classical assessments: virtual population analysis (VPA), XSA, ADAPT and separable catch-at-age."""
