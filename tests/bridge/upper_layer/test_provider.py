"""What `bridge.upper_layer.provider` relies on in pynetdicom, beyond its public interface."""

import inspect

import pytest
from pynetdicom import AE, fsm
from pynetdicom.association import Association
from pynetdicom.dul import DULServiceProvider
from pynetdicom.transport import AssociationSocket


@pytest.mark.parametrize(
    ("function", "relied_on"),
    [
        (DULServiceProvider.run_reactor, "time.sleep(self._run_loop_delay)"),
        (DULServiceProvider.run_reactor, "self._idle_timer.restart()"),
        (DULServiceProvider.run_reactor, "self.state_machine.do_action(event)"),
        (DULServiceProvider.run_reactor, "elif self._is_transport_event():"),
        (DULServiceProvider.send_pdu, "self.to_provider_queue.put(primitive)"),
        (DULServiceProvider._read_pdu_data, 'self.event_queue.put("Evt17")'),
        (DULServiceProvider._is_transport_event, "self.socket.ready"),
        (DULServiceProvider._read_pdu_data, "self.socket.recv(pdu_length)"),
        (DULServiceProvider._send, "self.socket.send("),
        (AssociationSocket.__init__, 'self.event_queue.put("Evt5")'),
        (AssociationSocket.connect, 'primitive.result = "Evt2"'),
        (fsm.AE_1, "sock.connect(T_CONNECT(request))"),
        (fsm.DT_2, "dul.assoc.dimse.receive_primitive("),
    ],
)
def test_the_upper_layer_still_works_this_way(function, relied_on):
    assert relied_on in inspect.getsource(function)


def test_data_changes_no_state():
    assert fsm.ACTIONS[fsm.TRANSITION_TABLE["Evt10", "Sta6"]][2] == "Sta6"
    assert fsm.ACTIONS[fsm.TRANSITION_TABLE["Evt9", "Sta6"]][2] == "Sta6"
    assert Association(AE(), "acceptor").dul.to_user_queue.empty()
