# Four pods of eight V100s. data.batch_size is the global batch, so it must be at least 32.
image: timbreworks:latest
volume_claim: timbreworks # ReadWriteMany
mount_path: /data
nodes: 4
gpus: 8
cpus: 32
memory: 200G
node_selector:
  nvidia.com/gpu.product: Tesla-V100-SXM2-16GB
env:
  NCCL_DEBUG: WARN
