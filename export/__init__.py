"""ONNX export and the serving repository. Installs as vipfast.export."""
