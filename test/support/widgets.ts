// A custom kind that uses much of what a CustomResourceDefinition can say.

export const crd = (plural, spec, more = {}, version = {}) => ({
  apiVersion: "apiextensions.k8s.io/v1",
  kind: "CustomResourceDefinition",
  metadata: { name: `${plural}.example.com` },
  spec: {
    group: "example.com",
    scope: "Namespaced",
    names: {
      plural,
      kind: plural[0].toUpperCase() + plural.slice(1, -1),
      shortNames: [plural.slice(0, 2)],
    },
    versions: ["v1", "v2"].map((name) => ({
      name,
      served: true,
      storage: name === "v1",
      schema: {
        openAPIV3Schema: {
          type: "object",
          properties: {
            spec,
            status: { type: "object", properties: { count: { type: "integer" } } },
          },
        },
      },
      ...version,
    })),
    ...more,
  },
});

const properties = {
  count: { type: "integer", default: 1, minimum: 0 },
  max: { type: "integer", default: 5 },
  port: { "x-kubernetes-int-or-string": true },
  extra: { type: "object", "x-kubernetes-preserve-unknown-fields": true },
  code: { type: "string", pattern: "(?i)^(a+)+$" },
  price: { type: "number", multipleOf: 0.01 },
  range: { type: "string", format: "cidr" },
  every: {
    type: "string",
    format: "duration",
    "x-kubernetes-validations": [{ rule: "self >= duration('1m')", message: "is too short" }],
  },
  inner: { type: "object", "x-kubernetes-embedded-resource": true, properties: {} },
  tags: {
    type: "array",
    items: { "x-kubernetes-int-or-string": true },
    "x-kubernetes-list-type": "set",
  },
  word: {
    type: "string",
    "x-kubernetes-validations": [
      { rule: "self.matches('^(b+)+$')" },
      { rule: "self == oldSelf", message: "cannot be changed" },
    ],
  },
};
const rules = [
  { rule: "self.count <= self.max", messageExpression: "'more than ' + string(self.max)" },
  { rule: "self.count.frobnicate()" },
];
const version = {
  subresources: {
    status: {},
    scale: { specReplicasPath: ".spec.count", statusReplicasPath: ".status.count" },
  },
  additionalPrinterColumns: [{ name: "Count", type: "integer", jsonPath: ".spec.count" }],
};

export const WIDGET_KIND = crd(
  "widgets",
  { type: "object", properties, "x-kubernetes-validations": rules },
  {},
  version,
);
export const WIDGETS = "/apis/example.com/v1/namespaces/default/widgets";
export const widget = (name, spec) => ({
  apiVersion: "example.com/v1",
  kind: "Widget",
  metadata: { name },
  spec,
});
