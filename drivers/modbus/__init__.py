"""Modbus TCP and RTU, and the discovery of SunSpec models."""
