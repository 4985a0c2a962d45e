import { useOptimistic } from 'react';
import { isRequestError } from 'actorwire';
import { useClient, useLastEvents, useRequest, useStates } from 'actorwire/react';
import { heating, type Room, type Session } from './contract.js';

function useHeating({ token }: Session) {
  return useClient('/live', heating, { clientKey: token, token: () => token });
}

export function Dashboard({ session, onSignOut }: { session: Session; onSignOut: () => void }) {
  const { tenant } = session;
  const rooms = useStates(useHeating(session)?.stream('rooms', { tenant }));
  return (
    <>
      <h1>{tenant}</h1>
      <p role="status">{rooms.error?.message ?? rooms.status}</p>
      {[...rooms.data.values()].map((room) => (
        <section key={room.name} aria-label={room.name}>
          <h2>{room.name}</h2>
          <Chart session={session} room={room} />
          <Target session={session} room={room} />
        </section>
      ))}
      <button onClick={onSignOut}>Sign out</button>
    </>
  );
}

function Chart({ session, room }: { session: Session; room: Room }) {
  const client = useHeating(session);
  const stream = client?.stream('temperature', { tenant: session.tenant, room: room.name });
  const { data } = useLastEvents(stream, 60);
  const points = data.map((celsius, second) => `${second},${25 - celsius}`).join(' ');
  return (
    <svg viewBox="0 0 60 10" role="img" aria-label={`${data.at(-1)?.toFixed(1) ?? '…'} °C`}>
      <polyline points={points} fill="none" stroke="teal" strokeWidth={0.3} />
    </svg>
  );
}

function Target({ session, room }: { session: Session; room: Room }) {
  const { send, error } = useRequest(useHeating(session), 'setTarget');
  const [shown, show] = useOptimistic(room.target);

  async function save(form: FormData) {
    const target = Number(form.get('target'));
    show(target);
    await send({ room: room.name, target });
  }

  return (
    <form action={save}>
      <p>Set to {shown} °C</p>
      <input name="target" type="number" min={5} aria-label="Target" required />
      <button>Save</button>
      <p role="alert">
        {isRequestError(error, heating, 'setTarget')
          ? `The most is ${error.data.max} °C.`
          : error?.message}
      </p>
    </form>
  );
}
