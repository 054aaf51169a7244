import type { Layers } from "./layers.ts";
import type { ServiceFields } from "./service-schema.ts";

export interface ComposeService {
  /** As written. */
  name: string;
  /** What its objects are called. */
  objectName: string;
  fields: Layers<ServiceFields>;
  /** The services that use its network. They are not among the project's. */
  sidecars: ComposeService[];
}
