# One run of a pipeline on a cluster that the Dask Kubernetes operator starts, and then removes.
#
#   kubectl apply -f daskjob.yaml
#   kubectl logs -f whl-dask-runner
#   kubectl delete -f daskjob.yaml      # before it can be applied again
#
# Change the image to where you pushed it. The ReadWriteMany claim whl-dask-data holds
# pipeline.toml, the structures and the store.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: whl-dask
spec:
  job:
    spec:
      # One unreadable file fails every run, so a restart would never end.
      restartPolicy: Never
      containers:
        - name: run
          image: &image whl-dask:local
          # The operator sets the variables that the commands name.
          command: [whl-dask, run, /data/pipeline.toml, --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          env:
            # The scheduler's pod may be the last to get its image.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          volumeMounts: &mounts
            - name: data
              mountPath: /data
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: whl-dask-data
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: *image
              command:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=1
                - --memory-limit=0
                - --no-dashboard
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --no-dashboard]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: whl-dask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
