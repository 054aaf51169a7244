import { createContext } from "preact";
import { useContext, useEffect, useState } from "preact/hooks";
import { formatRoute, type Route, routeToObject } from "../route.ts";

/** The route of what is on the screen, with its namespace filled in. */
export const Here = createContext<Route>({ section: "overview" });

export function useHere(): Route {
  return useContext(Here);
}

export function hrefOf(route: Route): string {
  return `#${formatRoute(route)}`;
}

/** Undefined for a kind that has no view of its own. */
export function hrefOfObject({ namespace }: Route, kind: string, name: string): string | undefined {
  const route = routeToObject(namespace, kind, name);
  return route && hrefOf(route);
}

export function go(route: Route): void {
  location.assign(hrefOf(route));
}

/** Changes the address without adding to the history, as each key of a filter should not. */
export function amend(route: Route): void {
  location.replace(hrefOf(route));
}

export function useAddress(): string {
  const [address, setAddress] = useState(location.hash.slice(1));
  useEffect(() => {
    const update = (): void => setAddress(location.hash.slice(1));
    update();
    addEventListener("hashchange", update);
    return () => removeEventListener("hashchange", update);
  }, []);
  return address;
}
