"""A trained model as one file for other programs: ONNX, TorchScript or safetensors."""
