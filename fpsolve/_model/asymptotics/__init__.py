"""The leading terms of a formula as one state tends to a value or to infinity."""
