"""The files of models and bundles: ``model.pt``, its older versions, and ``manifest.json``."""
