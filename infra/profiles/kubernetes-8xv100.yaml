# Eight V100s in one pod. Put in your own image and volume claim.
image: timbreworks:latest
volume_claim: timbreworks
mount_path: /data
nodes: 1
gpus: 8
cpus: 32
memory: 200G
node_selector:
  nvidia.com/gpu.product: Tesla-V100-SXM2-16GB
