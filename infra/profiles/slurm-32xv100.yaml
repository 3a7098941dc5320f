# Four nodes of eight V100s. data.batch_size is the global batch, so it must be at least 32.
partition: gpu
account: null
nodes: 4
gpus: 8
gpu_type: v100
cpus: 40
memory: 240G
time: 2-00:00:00
setup:
  - export NCCL_DEBUG=WARN
options:
  exclusive: true
