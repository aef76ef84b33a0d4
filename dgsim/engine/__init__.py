"""The only importer of OpenDSS: loading, solving, sensitivities and workers."""
