# Eight V100s on one node. Put in your own partition and account.
partition: gpu
account: null
nodes: 1
gpus: 8
gpu_type: v100
cpus: 40
memory: 240G
time: 2-00:00:00
