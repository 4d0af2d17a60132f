# Each run of the first job counts the words that it is given, and the second adds those counts up.
apiVersion: ebbstore.io/v1alpha1
kind: DataJob
metadata: {name: count}
spec:
  input: {dataset: logs}
  output: {dataset: results, prefix: counts/}
  image: busybox:stable
  command: [awk, "{ for (i = 1; i <= NF; i++) n[$i]++ } END { for (w in n) print w, n[w] }"]
---
apiVersion: ebbstore.io/v1alpha1
kind: DataJob
metadata: {name: words}
spec:
  after: [count]
  input: {dataset: results, prefix: counts/}
  output: {dataset: results, prefix: words/}
  image: busybox:stable
  command: [awk, "{ n[$1] += $2 } END { for (w in n) print w, n[w] }"]
  # One run sees all of the counts.
  workers: 1
  commitInterval: 0s
