{{- /* `helm upgrade --reuse-values` from 0.1.0 has no such value, and gets the policies too. */}}
{{- if ne (toString (.Values.admissionPolicies).install) "false" }}
{{- $prefix := printf "%s-%s" .Release.Namespace .Release.Name }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $prefix }}-deletion-protection
  labels: {{- include "ebb.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [ebbstore.io], apiVersions: [v1alpha1], resources: [storagepools, datasets], operations: [DELETE]}
  validations:
    - expression: "!oldObject.spec.?deletionProtection.orValue(false)"
      message: "spec.deletionProtection is set: set it to false first"
      reason: Forbidden
---
{{ include "ebb.policyBinding" (dict "root" . "name" (printf "%s-deletion-protection" $prefix)) }}
---
# A CRD's own rules cannot look into a free-form field. The operator checks each job again, so this policy only makes
# the refusal come sooner, and lets through a template that it cannot read.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $prefix }}-pod-template
  labels: {{- include "ebb.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - {apiGroups: [ebbstore.io], apiVersions: [v1alpha1], resources: [datajobs], operations: [CREATE, UPDATE]}
  matchConditions:
    # A job that was accepted earlier must still be able to lose its finalizer.
    - name: new-template
      expression: >-
        has(object.spec.podTemplate) &&
        (oldObject == null || !has(oldObject.spec.podTemplate) || oldObject.spec.podTemplate != object.spec.podTemplate)
  variables:
    - {name: template, expression: "dyn(object.spec).podTemplate"}
    - {name: metadata, expression: "dyn(variables.template.?metadata.orValue({}))"}
    - {name: labels, expression: "dyn(variables.metadata.?labels.orValue({}))"}
    - {name: pod, expression: "dyn(variables.template.?spec.orValue({}))"}
    - {name: containers, expression: "dyn(variables.pod.?containers.orValue([]))"}
    - name: forbidden
      expression: >-
        (
          variables.template.filter(key, !(key in ['metadata', 'spec'])).map(key, '' + key) +
          variables.metadata.filter(key, !(key in ['labels', 'annotations'])).map(key, 'metadata.' + key) +
          variables.labels.filter(key, key.startsWith('ebbstore.io/')).map(key, 'the label ' + key) +
          variables.pod.filter(key, !(key in ['tolerations', 'imagePullSecrets', 'containers'])).map(key, 'spec.' + key) +
          variables.containers.filter(container, !has(container.name) || container.name != 'worker')
            .map(container, 'a container other than worker') +
          variables.containers.map(container,
            container.filter(key, !(key in ['name', 'resources', 'workingDir', 'env']))
              .map(key, 'spec.containers.' + key).join(', ')) +
          variables.containers
            .filter(container, has(container.env) && container.env.exists(variable, has(variable.valueFrom)))
            .map(container, 'spec.containers.env.valueFrom')
        ).filter(fields, fields != '')
    - name: malformed
      expression: >-
        variables.containers.filter(container, has(container.resources)).map(container,
          ['limits', 'requests'].filter(kind, kind in container.resources).map(kind,
            container.resources[kind]
              .filter(name, type(container.resources[kind][name]) == string && !isQuantity(container.resources[kind][name]))
              .map(name, 'spec.containers.resources.' + kind + '.' + name).join(', ')
          ).filter(fields, fields != '').join(', ')
        ).filter(fields, fields != '')
  validations:
    - expression: size(variables.forbidden) == 0 && size(variables.malformed) == 0
      messageExpression: >-
        'spec.podTemplate: ' +
        (size(variables.forbidden) == 0 ? '' : 'may not set ' + variables.forbidden.join(', ') + '; ') +
        (size(variables.malformed) == 0 ? '' : 'use a quantity such as 2Gi or 500m in ' + variables.malformed.join(', ') + '; ') +
        'see `kubectl explain datajob.spec`'
---
{{ include "ebb.policyBinding" (dict "root" . "name" (printf "%s-pod-template" $prefix)) }}
{{- end }}
