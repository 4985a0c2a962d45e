import { combineLatest, EMPTY, map, retry, switchMap } from 'rxjs';
import { SERVER_DOWN } from '../backstage/contract.js';
import { Buttons } from './buttons.js';
import { showCheckout } from './checkout.js';
import { byId, inputById, setText } from './dom.js';
import { STOPPED, stoppedOf } from './faults.js';
import type { Link } from './link.js';
import { showOrderTable } from './order-table.js';

/** The order desk, and the controls of the stage around it. */
export function showDesk(link: Link): void {
  showOrderTable(link);
  showCheckout(link);
  showTransport(link);
  showClerk(link);
  showInspectorLink(link);
}

function showTransport({ deskTab, orderDesk, faults }: Link): void {
  orderDesk.state$.subscribe((state) => {
    const transport = orderDesk.transport === 'http' ? 'HTTP' : 'WebSocket';
    setText(byId('transport'), state === 'open' ? `over ${transport}` : state);
    byId('transport').classList.toggle('red', state !== 'open');
  });

  // The relay cuts only sockets, and passes plain requests on.
  const block = faults.request('cut', { tab: deskTab }).pipe(retry({ delay: 1000 }));
  const button = byId('block');
  new Buttons(byId('stage-problem'))
    .presses(button, stoppedOf(faults))
    .pipe(
      switchMap((_, index) => {
        const isOn = index % 2 === 0;
        button.ariaPressed = String(isOn);
        return isOn ? block : EMPTY;
      }),
    )
    .subscribe();
}

function showClerk({ faults }: Link): void {
  const toggle = inputById('clerk');
  const clerk = faults.stream('clerk');
  clerk.subscribe(({ pid, isWorking }) => {
    toggle.checked = isWorking;
    setText(byId('clerk-name'), pid ? `Process ${pid}` : 'Another process');
  });
  toggle.addEventListener('click', (event) => {
    if (faults.state !== 'open') event.preventDefault();
    setText(byId('stage-problem'), event.defaultPrevented ? STOPPED : '');
  });
  toggle.addEventListener('change', () =>
    faults.request('setClerk', toggle.checked).subscribe({
      error({ message }) {
        toggle.checked = !toggle.checked;
        setText(byId('stage-problem'), message);
      },
    }),
  );
}

/** Each process of the server has an inspector of its own, with a new secret. */
function showInspectorLink({ faults }: Link): void {
  const link = byId('inspector') as HTMLAnchorElement;
  const process = faults.stream('process');
  process.subscribe(({ inspectorUrl }) => inspectorUrl && (link.href = inspectorUrl));
  const obstacle$ = combineLatest([stoppedOf(faults), process]).pipe(
    map(([stopped, { pid }]) => stopped || (pid ? '' : SERVER_DOWN)),
  );
  new Buttons(byId('stage-problem')).presses(link, obstacle$).subscribe();
  link.addEventListener('click', (event) => link.ariaDisabled && event.preventDefault());
}
