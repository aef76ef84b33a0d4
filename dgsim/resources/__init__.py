"""PV, wind and load models as pure array functions, and the equipment catalogues."""
