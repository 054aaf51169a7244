import { LEAST_LIMITS } from "../objects/task/container.ts";
import { millicores } from "../schema/units.ts";
import type { FieldLocation } from "./field-location.ts";

/** A CPU limit that Docker would refuse becomes the least that it takes. */
export function withUsableCpu<Limits extends { cpu?: string }>(
  limits: Limits,
  location: FieldLocation,
): Limits {
  const least = LEAST_LIMITS.cpu;
  if (millicores(limits.cpu ?? least) >= millicores(least)) return limits;
  location.warn(`the CPU limit is raised to ${least}, the least that Docker takes`);
  return { ...limits, cpu: least };
}
