"""Configs: the TSSL-BP authors' YAML format, with more keys."""

from tssl_deploy.config.reader import load_config, with_settings
from tssl_deploy.config.schema import Config, Settings

__all__ = ["Config", "Settings", "load_config", "with_settings"]
